"""The figures and claims of Zhou et al., reproduced."""
