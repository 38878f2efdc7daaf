"""A made-up instrument with one setting, which stands for any that a bench file declares."""

from labdsp_instruments.emulator import grammar
from labdsp_instruments.emulator.device import Device


class EmulatedKnob(Device):
    """`SETTing` takes any number or word, and `SETTing?` gives it back."""

    def __init__(self) -> None:
        super().__init__("labdsp", "KNOB", "1")
        self.setting("SETTing", "setting", "0", grammar.word)
        self.on("SYSTem:ERRor?", self.next_error)
