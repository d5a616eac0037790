"""Run Dynare under Octave on the files in this folder, and write its figures to figures.json."""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
SCRIPT = """
addpath /usr/lib/dynare/matlab; dynare {name} nolog;
names = M_.endo_names(1:M_.orig_endo_nbr);
found.dynare = dynare_version();
found.steady_state = cell2struct(num2cell(oo_.dr.ys(1:numel(names))), names);
found.std = cell2struct(num2cell(sqrt(diag(oo_.var))), names);
printf("\\n%s\\n", jsonencode(found));
"""


def figures(path: Path) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(path, folder)
        said = subprocess.check_output(["octave-cli", "--eval", SCRIPT.format(name=path.stem)], cwd=folder, text=True)
    return json.loads(said.splitlines()[-1])


if __name__ == "__main__":
    found = {path.name: figures(path) for path in sorted(HERE.glob("*.mod"))}
    (HERE / "figures.json").write_text(json.dumps(found, indent=1) + "\n")
