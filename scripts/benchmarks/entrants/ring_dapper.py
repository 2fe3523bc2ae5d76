"""DAPPER's local filters on its own settings for Sakov and Oke (2008). Prints each one's seconds and analysis RMSE."""

import json
import sys
import time

import dapper
from dapper import da_methods
from dapper.mods.Lorenz96.sakov2008 import HMM

if __name__ == "__main__":
    HMM.tseq.Ko, HMM.tseq.BurnIn = int(sys.argv[1]) - 1, 20
    dapper.set_seed(1)
    truth, measured = HMM.simulate()
    found = {}
    for method in (
        da_methods.LETKF(N=7, rot=True, infl=1.04, loc_rad=4),
        da_methods.SL_EAKF(N=7, rot=True, infl=1.07, loc_rad=6),
    ):
        began = time.process_time()
        method.assimilate(HMM, truth, measured, liveplots=False)
        seconds = time.process_time() - began
        method.stats.average_in_time()
        found[method.da_method] = seconds, float(method.avrgs.err.rms.a.val)
    print(json.dumps(found))
