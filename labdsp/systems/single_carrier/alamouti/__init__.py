"""Single-carrier Alamouti coding for one photodiode, after Faruk et al. (2016)."""

from labdsp.systems.interface import System
from labdsp.systems.single_carrier.alamouti import frame, link, receive, settings, transmit

SYSTEM = System(
    name=frame.NAME,
    settings=settings.ScAlamoutiSettings,
    link=link.ScAlamoutiLink,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    propagate=link.propagate,
    receive=receive.receive,
    options=("skew_ps", "length_km"),
)
