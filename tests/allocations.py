"""Counting Python's memory. tracemalloc counts every thread, and the test runner has some of its own."""

import gc
import json
import os
import subprocess
import sys
import tracemalloc


def in_a_new_process(script, **environment):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)} | environment
    return json.loads(subprocess.check_output([sys.executable, "-c", script], env=environment))


def result_in_a_new_process(function):
    module, name = function.__module__, function.__name__
    return in_a_new_process(f"import json, {module}; print(json.dumps({module}.{name}()))")


def held_bytes():
    """Without the interpreter's cache of attribute names and its free lists, which fill by chance."""
    sys._clear_type_cache()
    gc.collect()
    return tracemalloc.get_traced_memory()[0]
