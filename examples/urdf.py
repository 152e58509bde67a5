"""The dynamics of a chain of revolute joints from its URDF file, in plain NumPy, which can be traced."""

from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

GRAVITY = np.array([0, 0, -9.81])


def _numbers(element, path, name, default="0 0 0"):
    found = element.find(path)
    return np.array((default if found is None else found.get(name, default)).split(), float)


def _pose(element):
    turn = Rotation.from_euler("xyz", _numbers(element, "origin", "rpy")).as_matrix()
    return turn.round(12), _numbers(element, "origin", "xyz")


def _about(axis, angle):
    across = np.cross(np.eye(3), axis)
    return np.outer(axis, axis) - np.cos(angle) * (across @ across) + np.sin(angle) * across


class Arm:
    """From the root to the link `tip`. Links beside that chain, such as fingers, are left out."""

    def __init__(self, path, tip):
        robot = ElementTree.parse(path).getroot()
        links = {link.get("name"): link for link in robot.findall("link")}
        joints = {joint.find("child").get("link"): joint for joint in robot.findall("joint")}
        self.chain = []
        while tip in joints:
            self.chain.insert(0, (joints[tip], links[tip].find("inertial")))
            tip = joints[tip].find("parent").get("link")
        moving = [joint for joint, _ in self.chain if joint.get("type") != "fixed"]
        if not moving or any(joint.get("type") != "revolute" for joint in moving):
            raise ValueError("the chain to the tip must have revolute joints, and no others but fixed ones")
        self.n = len(moving)
        self.lower, self.upper, self.effort, self.speed = (
            np.array([float(joint.find("limit").get(name)) for joint in moving])
            for name in ("lower", "upper", "effort", "velocity")
        )

    def _walk(self, q, v):
        """For each link, its pose, the joints up to it, and its motion if none of them speeds up."""
        R, place, joints = np.eye(3), np.zeros(3), []
        spin, spin_rate, acceleration = np.zeros(3), np.zeros(3), -GRAVITY
        for joint, inertial in self.chain:
            turn, offset = _pose(joint)
            arm = R @ offset
            acceleration = acceleration + np.cross(spin_rate, arm) + np.cross(spin, np.cross(spin, arm))
            R, place = R @ turn, place + arm
            if joint.get("type") != "fixed":
                axis, i = _numbers(joint, "axis", "xyz", "1 0 0"), len(joints)
                joints = [*joints, (R @ axis, place)]
                spin_rate = spin_rate + np.cross(spin, joints[i][0]) * v[i]
                R, spin = R @ _about(axis, q[i]), spin + joints[i][0] * v[i]
            yield inertial, R, place, joints, (spin, spin_rate, acceleration)

    def hand(self, q):
        return list(self._walk(q, np.zeros(self.n)))[-1][2]

    def terms(self, q, v):
        """The mass matrix, and the torques of gravity and of the motion."""
        M, bias = 0, 0
        for inertial, R, place, joints, (spin, spin_rate, acceleration) in self._walk(q, v):
            if inertial is None or not joints:
                continue
            (turn, centre), mass = _pose(inertial), float(inertial.find("mass").get("value"))
            entries = inertial.find("inertia").attrib
            own = np.array([[float(entries["i" + min(a, b) + max(a, b)]) for a in "xyz"] for b in "xyz"])
            inertia, arm = R @ (turn @ own @ turn.T) @ R.T, R @ centre
            force = mass * (acceleration + np.cross(spin_rate, arm) + np.cross(spin, np.cross(spin, arm)))
            moment = inertia @ spin_rate + np.cross(spin, inertia @ spin)
            idle = [np.zeros(3)] * (self.n - len(joints))
            turning = np.array([axis for axis, _ in joints] + idle)
            moving = np.array([np.cross(axis, place + arm - pivot) for axis, pivot in joints] + idle)
            M = M + mass * (moving @ moving.T) + turning @ inertia @ turning.T
            bias = bias + moving @ force + turning @ moment
        return M, bias

    def rates(self, x, u, p):
        M, bias = self.terms(x[: self.n], x[self.n :])
        return [x[self.n :], np.linalg.solve(M, u - bias)]
