"""The channel models by name. A model's module is imported only when the model is used."""

_PROFILES = ("tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e", "epa", "eva", "etu")

MODELS = {
    "rayleigh": "sdr.channels.fading:Rayleigh",
    "rician": "sdr.channels.fading:Rician",
    **dict.fromkeys(_PROFILES, "sdr.channels.tdl:TdlModel"),
    "file": "sdr.channels.from_file:FileModel",
}

FORMAT_1_MODELS = {
    **dict.fromkeys(_PROFILES, "sdr.channels.format1:OldTdlModel"),
    "file": "sdr.channels.format1:OldFileModel",
}
"""The models whose taps were different in config format 1."""
