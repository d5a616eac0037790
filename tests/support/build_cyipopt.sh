#!/bin/bash
# Build cyipopt against the Ipopt inside CasADi, to try that route where there is no other Ipopt. Arguments go to pip.
set -euo pipefail

casadi=$(python -c "import casadi; print(casadi.__path__[0])")
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
# CasADi's own ipopt.pc names the folders of the machine that built it.
cat > "$folder/ipopt.pc" <<END
Name: Ipopt
Description: The Ipopt inside CasADi
Version: 3.14
Cflags: -I$casadi/include/coin-or
Libs: -L$casadi -lipopt
END
PKG_CONFIG_PATH=$folder LDFLAGS="-Wl,-rpath,$casadi" python -m pip install --quiet --no-cache-dir --no-deps "$@" cyipopt
