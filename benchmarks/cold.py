"""One workload in a new process, from an empty flowsheet: prints the seconds to the first gradient, and the
peak memory in MB before and after."""

import sys
import time

from adjoint import Model
from benchmarks import plants, separations
from benchmarks.harness import peak_megabytes

if __name__ == "__main__":
    before, start = peak_megabytes(), time.perf_counter()
    model = Model((vars(separations) | vars(plants))[sys.argv[1]](int(sys.argv[2])))
    model.value_and_gradient(model.x0)
    print(time.perf_counter() - start, before, peak_megabytes())
