"""The channel models by name. A model's module is imported only when the model is used."""

MODELS = {
    "rayleigh": "sdr.channels.fading:Rayleigh",
    "rician": "sdr.channels.fading:Rician",
    **dict.fromkeys(
        ("tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e", "epa", "eva", "etu"),
        "sdr.channels.tdl:TdlModel",
    ),
    "file": "sdr.channels.from_file:FileModel",
}
