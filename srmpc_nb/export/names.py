"""Which names an exported controller may take. It brings NAME.h, NAME_t, NAME_init, NAME_NX and the like."""

import re
import warnings

_KEYWORDS = """auto bool break case char class const continue default delete do double else enum extern float
for goto if inline int long namespace new operator private public register restrict return short signed sizeof
static struct switch template this typedef union unsigned virtual void volatile while"""

# Taken in any case of letters, since some file systems take Math.h for math.h.
_BASIC = r"""math|strings?|std(int|io|lib|def|bool|arg)|time|clock|limits|assert|ctype|errno|signal
|features|complex|locale|s?size|ptrdiff|wchar|off|mode|key|timer|div|u?int(_fast|_least)?(\d+|max|ptr)|pid
|srmpc_\w*"""

# Each of these fails to compile beside the C and POSIX headers of glibc or newlib, as C or as C++. Most
# have a NAME_t there. No whole prefix is refused, so that every name which compiles stays free.
_TAKEN = r"""SRMPC|Lmid|active_reg|aio|blksize|cc|[cd]addr|char(8|16|32)|clockid|cnd|comparison_fn|cpu_set
|dev|error|fe(nv|xcept|mode)|fpregset|fsid|[gu]id|greg(set)?|iconv|id(type)?|(imax|l|ll)div|in_(addr|port)
|loff|max_align|mbstate|[mu]context|mqd|msg(len|qnum)|mtx|nfds|nl_types|nlink|nullptr|off64|quad|re_dfa
|reg(_errcode|_syntax|ex|match|off)|s_reg|sa_family|sbintime|sched|sem|shmatt|socklen|speed|stack|s?useconds
|tcflag|thrd(_start)?|tss(_dtor)?|u_(int(8|16|32|64)|quad|register)|wc(trans|type)|wint|wordexp
|(blkcnt|fpos|fsblkcnt|fsfilcnt|glob|ino|rlim)(64)?
|atomic(_(char(16|32)|u?int(_(fast|least)(8|16|32|64)|max|ptr)|ptrdiff|size|wchar))?
|cookie_(io_functions|(close|read|seek|write)_function)
|inet6_(opt|option|rth)
|posix_spawn(attr|_file_actions)
|pthread(_(attr|key|once|spin(lock)?|(barrier|cond|mutex|rwlock)(attr)?))?
|PTHREAD_(ATTR_NO_SIGMASK|((ADAPTIVE|ERRORCHECK|RECURSIVE)_MUTEX|RWLOCK_WRITER_NONRECURSIVE)_INITIALIZER)
|sig(_atomic|event|handler|info|set|val)?"""

# These compile, and harm only a program that needs the system's header of that name.
_HEADERS = """alloca cpio dirent dlfcn endian fcntl fmtmsg fnmatch ftw grp inttypes iso646 langinfo libgen
monetary mqueue netdb newlib paths poll pwd reent search semaphore setjmp spawn stdalign stdatomic stdnoreturn
syslog tar termios tgmath threads uchar ulimit unistd utime utmpx"""


def check_name(name: str) -> None:
    """Refuse a name that would not compile beside the system's headers, and warn of one that hides one."""
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name):
        raise ValueError(f"name must be a C identifier that starts with a letter, got {name!r}")
    if (
        name in _KEYWORDS.split()
        or re.fullmatch(_BASIC, name, re.VERBOSE | re.IGNORECASE)
        or re.fullmatch(_TAKEN, name, re.VERBOSE)
    ):
        raise ValueError(
            f"name must be a C identifier that is not taken, and C, its libraries or srmpc_nb's headers use "
            f"{name!r}. Try 'mpc_{name}'"
        )
    if name in _HEADERS.split():
        warnings.warn(
            f"{name}.h hides the system's <{name}.h> if its folder is given with -I. Use -iquote, or "
            f"another name such as 'mpc_{name}'.",
            stacklevel=3,
        )
