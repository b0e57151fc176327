"""A strict emulator of CuPy. Arrays refuse implicit transfers, and RawKernels run the real `.cu` code through g++."""

import contextlib
import ctypes
import functools
import operator
import subprocess
import tempfile
import types
import weakref
from pathlib import Path

import numpy as np
import scipy.linalg

HEADER = Path(__file__).with_name("cuda_on_cpu.h")


class Ledger:
    """Counts of what the product asked of the device."""

    waits = uploaded_bytes = downloaded_bytes = 0
    memory_limit = card_bytes = None
    pool_limit = 0
    freed_plans = []  # noqa: RUF012
    current, contexts, freed, arrays = 0, set(), [], weakref.WeakValueDictionary()
    methods = set()  # noqa: RUF012
    launched = set()  # noqa: RUF012


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


def unwrap(value):
    if isinstance(value, DeviceArray):
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    return type(value)(map(unwrap, value)) if type(value) in (list, tuple) else value


def wrap(value):
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if Ledger.memory_limit is not None and value.nbytes > Ledger.memory_limit:
        raise OutOfMemoryError(f"Out of memory allocating {value.nbytes:,} bytes (allocated so far: 0 bytes).")
    array = np.asarray(value)
    if Ledger.card_bytes:
        owner = array.base if isinstance(array.base, np.ndarray) else array
        Ledger.arrays[id(owner)] = owner
        if held_bytes() > Ledger.card_bytes:
            raise OutOfMemoryError(f"Out of memory allocating {value.nbytes:,} bytes.")
    return DeviceArray(array)


def held_bytes():
    return sum(array.nbytes for array in list(Ledger.arrays.values()))


class Device:
    """As since CUDA 12, selecting a device makes a context on it. Leaving a `with` block selects the one before."""

    def __init__(self, index):
        self.index = index

    def use(self):
        Ledger.current = self.index
        Ledger.contexts.add(self.index)

    def __enter__(self):
        self.before = Device(Ledger.current)
        self.use()

    def __exit__(self, *error):
        self.before.use()


def on_device(function):
    def call(*arguments, **keywords):
        return wrap(function(*unwrap(arguments), **{name: unwrap(value) for name, value in keywords.items()}))

    return call


class DeviceArray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values = values

    def __array__(self, *arguments, **keywords):
        raise TypeError("implicit transfer to the host")

    __iter__ = __index__ = __array__

    def __len__(self):
        return len(self._values)

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        Ledger.methods.add(name)
        found = getattr(self._values, name)
        return on_device(found) if callable(found) else wrap(found)

    def get(self):
        Ledger.waits += 1
        Ledger.downloaded_bytes += self._values.nbytes
        return self._values.copy()

    def __float__(self):
        return float(self.get())

    def __bool__(self):
        return bool(self.get())


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or", "floordiv", "mod"):
    for _form in (f"__{_name}__", f"__i{_name}__"):
        setattr(DeviceArray, _form, on_device(getattr(operator, _form)))
    setattr(DeviceArray, f"__r{_name}__", on_device(getattr(np.ndarray, f"__r{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert", "getitem", "setitem"):
    setattr(DeviceArray, f"__{_name}__", on_device(getattr(operator, f"__{_name}__")))


@functools.cache
def build(code, name):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "kernel.so"
        command = ["g++", "-std=c++20", "-O2", "-ffp-contract=off", "-shared", "-fPIC", "-include", HEADER]
        subprocess.run([*command, "-xc++", "-", "-o", library], input=f"{code}\nEXPORT({name})", text=True, check=True)
        built = ctypes.CDLL(str(library))
    built.signature.restype = ctypes.c_char_p
    return built


class RawKernel:
    def __init__(self, code, name, options=()):
        self.code, self.name = code, name

    def __call__(self, grid, block, arguments):
        """Pack as CuPy does, by each argument's own type. CuPy would not notice a mismatch, so this checks."""
        library, values = build(self.code, self.name), unwrap(arguments)
        given = [f"{value.dtype}{'*' * isinstance(value, np.ndarray)}" for value in values]
        assert given == library.signature().decode().split()
        assert all(value.flags.c_contiguous for value in values)
        assert 0 < grid[0] < 2**31 and 0 < block[0] <= 1024
        packed = [np.array(value.ctypes.data if isinstance(value, np.ndarray) else value) for value in values]
        Ledger.launched.add(self.name)
        library.launch(grid[0], block[0], (ctypes.c_void_p * len(packed))(*(item.ctypes.data for item in packed)))


def _asarray(array):
    if isinstance(array, DeviceArray):
        return array
    Ledger.uploaded_bytes += array.nbytes
    return wrap(np.array(array))


def make_cupy(count=1):
    cupy, space = types.ModuleType("cupy"), types.SimpleNamespace

    def function(name):
        if name.startswith("_"):
            raise AttributeError(name)
        return on_device(getattr(np, name))

    vars(cupy).update(
        __getattr__=function,
        __version__="emulator",
        asarray=_asarray,
        # NaN shows any entry that a kernel fails to write.
        empty=lambda shape: wrap(np.full(shape, np.nan)),
        add=space(at=on_device(np.add.at)),
        linalg=space(solve=on_device(np.linalg.solve), cholesky=on_device(np.linalg.cholesky)),
        fft=space(
            config=space(get_plan_cache=lambda: space(clear=lambda: Ledger.freed_plans.append(Ledger.current))),
            **{name: on_device(getattr(np.fft, name)) for name in ("rfft", "irfft", "fft", "ifft")},
        ),
        RawKernel=RawKernel,
        get_default_memory_pool=lambda: space(
            get_limit=lambda: Ledger.pool_limit,
            used_bytes=held_bytes,
            free_bytes=lambda: 0,
            free_all_blocks=lambda: Ledger.freed.append((Ledger.current, held_bytes())),
        ),
        cuda=space(
            Device=Device,
            driver=space(ctxGetCurrent=lambda: Ledger.current in Ledger.contexts),
            memory=space(OutOfMemoryError=OutOfMemoryError),
            runtime=space(
                CUDARuntimeError=CUDARuntimeError,
                getDeviceCount=lambda: count,
                driverGetVersion=lambda: 13000,
                getDeviceProperties=lambda index: {"name": b"Emulator", "totalGlobalMem": 8e9},
                memGetInfo=lambda: ((Ledger.card_bytes - held_bytes()) if Ledger.card_bytes else 8e9, 8e9),
            ),
        ),
    )
    return cupy


def make_cupyx():
    """Return the modules by name. NumPy's Cholesky always raises, as CuPy's does in the state that is required here."""

    def errstate(*, linalg):
        assert linalg == "raise"
        return contextlib.nullcontext()

    modules = {name: types.ModuleType(name) for name in ("cupyx", "cupyx.scipy", "cupyx.scipy.linalg")}
    modules["cupyx"].errstate = errstate
    modules["cupyx.scipy.linalg"].solve_triangular = on_device(scipy.linalg.solve_triangular)
    return modules
