"""The driver that suits whatever answers at an address."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

from labdsp_instruments.drivers.base import Driver, family_of
from labdsp_instruments.drivers.connection import Connection
from labdsp_instruments.drivers.keysight_awg import KeysightAwg
from labdsp_instruments.drivers.keysight_scope import KeysightScope
from labdsp_instruments.drivers.tek_awg import TekAwg
from labdsp_instruments.drivers.tek_scope import TekScope
from labdsp_instruments.protocols import RefusedError


def _connect(
    drivers: Sequence[type[Driver]],
    address: str,
    timeout_s: float,
    visa_library: str,
    **options: Any,
) -> Driver:
    connection = Connection(address, timeout_s, visa_library)
    family = family_of(connection, [each for driver in drivers for each in driver.families])
    make: Any = next(driver for driver in drivers if family in dict(driver.families))
    if foreign := options.keys() - inspect.signature(make).parameters.keys():
        connection.close()
        raise RefusedError(f"the {family} has no use for {', '.join(foreign)}: remove it")
    return make(connection, timeout_s, visa_library, **options)


connect_awg = functools.partial(_connect, (TekAwg, KeysightAwg))
connect_scope = functools.partial(_connect, (TekScope, KeysightScope))
