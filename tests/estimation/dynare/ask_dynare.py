"""Write dynare.json again, from Debian's Dynare under Octave. quarters.csv was simulated from cycle.mod."""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import pandas

HERE = Path(__file__).parent
SCRIPT = """addpath /usr/lib/dynare/matlab; dynare cycle nolog; found = load('cycle/Output/cycle_mode.mat');
about.version = dynare_version; about.names = bayestopt_.name; about.mode = found.xparam1;
about.standard_errors = sqrt(diag(inv(found.hh))); about.log_posterior = oo_.posterior.optimization.log_density;
b = bayestopt_; about.log_prior = priordens(found.xparam1, b.pshape, b.p6, b.p7, b.p3, b.p4, 1);
about.smoothed_z = oo_.SmoothedVariables.z; about.smoothed_e_z = oo_.SmoothedShocks.e_z;
disp(['RESULT' jsonencode(about)])"""

with tempfile.TemporaryDirectory() as folder:
    data = pandas.read_csv(HERE / "quarters.csv", index_col=0)  # Octave reads CSV only with a further package
    Path(folder, "quarters.m").write_text("".join(f"{name} = {data[name].tolist()}';\n" for name in data))
    Path(folder, "cycle.mod").write_text((HERE / "cycle.mod").read_text().replace("quarters.csv", "quarters.m"))
    printed = subprocess.run(["octave-cli", "--eval", SCRIPT], cwd=folder, capture_output=True, text=True)
found = re.search("RESULT({.*)", printed.stdout)
assert found, printed.stdout + printed.stderr
(HERE / "dynare.json").write_text(json.dumps(json.loads(found[1])) + "\n")
