// One sample of TinyMPC with matrices of fixed size, on the host or on a chip.
#include <tinympc/admm.hpp>

struct Peer {
    TinyCache cache;
    TinyWorkspace work;
    TinySettings settings;
    tiny_VectorNx scale;
};

template <typename... Matrices> static void fill(const float *data, Matrices &...matrices) {
    auto one = [&](auto &matrix) {
        for (int i = 0; i < matrix.size(); i++) matrix.data()[i] = *data++;
    };
    (one(matrices), ...);
}

// `data` is laid out by tinympc.py, and `peer` must be all zeros.
extern "C" void peer_start(Peer *peer, const float *data) {
    auto &[cache, work, settings, scale] = *peer;
    cache.rho = data[0];
    settings = {data[1], data[1], int(data[2]), int(data[3]), int(data[4]), 1};
    tiny_VectorNu u_min, u_max;
    tiny_VectorNx x_min, x_max;
    fill(data + 5, cache.Kinf, cache.Pinf, cache.Quu_inv, cache.AmBKt, work.Adyn, work.Bdyn, work.Q, work.R, u_min,
         u_max, x_min, x_max, scale);
    work.u_min.colwise() = u_min, work.u_max.colwise() = u_max;
    work.x_min.colwise() = x_min, work.x_max.colwise() = x_max;
    // No input can bring the present state within its bounds, and the iteration would never end.
    work.x_min.col(0).setConstant(-INFINITY), work.x_max.col(0).setConstant(INFINITY);
}

extern "C" void peer_step(Peer *peer, const float *x, float *u) {
    auto &[cache, work, settings, scale] = *peer;
    TinySolver solver{&settings, &cache, &work};
    for (int i = 0; i < NSTATES; i++) work.x(i, 0) = scale(i) * x[i];
    tiny_solve(&solver);
    for (int i = 0; i < NINPUTS; i++) u[i] = work.znew(i, 0);
}

#ifdef ON_HOST
#include <chrono>

extern "C" const int peer_sizes[] = {NSTATES, NINPUTS, NHORIZON - 1};
extern "C" int peer_bytes() { return sizeof(Peer); }

extern "C" double peer_timed_step(Peer *peer, const float *x, float *u) {
    const auto start = std::chrono::steady_clock::now();
    peer_step(peer, x, u);
    return std::chrono::duration<double, std::nano>(std::chrono::steady_clock::now() - start).count();
}
#else
alignas(Peer) static char memory[sizeof(Peer)];
extern "C" const float peer_data[];

extern "C" void start() { peer_start(reinterpret_cast<Peer *>(memory), peer_data); }
extern "C" void step(const float *x, float *u) { peer_step(reinterpret_cast<Peer *>(memory), x, u); }
#endif
