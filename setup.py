"""The compiled loops. They are optional: where they cannot be built, their NumPy twins are used."""

import sysconfig
from glob import glob

from setuptools import Extension, setup

FLAGS = ["-O3", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
HEADER = "storage_adapters/_core/native.h"
HAS_STABLE_INTERFACE = not sysconfig.get_config_var("Py_GIL_DISABLED")  # a free-threaded Python has none

setup(
    ext_modules=[
        Extension(
            f"{folder.replace('/', '.')}._loops",
            sorted(glob(f"{folder}/*.c")),
            include_dirs=["storage_adapters/_core"],
            depends=[HEADER],
            extra_compile_args=FLAGS,
            py_limited_api=HAS_STABLE_INTERFACE,
            optional=True,
        )
        for folder in ("storage_adapters/_formats", "storage_adapters/_transport", "superfast_lra/_linalg")
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311" if HAS_STABLE_INTERFACE else False}},
)
