"""Single-carrier Alamouti coding for one photodiode, after Faruk et al. (2016)."""

from labdsp.systems.interface import System
from labdsp.systems.single_carrier.alamouti import frame, receive, settings, transmit

SYSTEM = System(
    name=frame.NAME,
    settings=settings.ScAlamoutiSettings,
    transmit=transmit.transmit,
    summarise=transmit.summarise,
    receive=receive.receive,
    sent=transmit.sent,
    data_rate_hz=transmit.data_rate_hz,
    options=("skew_ps", "length_km", "fibre"),
)
