"""DPH, MDPH and RRDPH distributions."""
