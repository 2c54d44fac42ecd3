class MonteCarlo: pass
