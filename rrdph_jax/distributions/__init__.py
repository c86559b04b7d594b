"""DPH, MDPH and RRDPH distributions, and the reward laws."""
