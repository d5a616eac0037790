"""Small Dynare files whose solutions are known in closed form."""

from sparsegrid.solvers import read_dynare
from sparsegrid.solvers.dynare.report import summary

# Brock and Mirman: k = alpha beta exp(z) k(-1)^alpha, whatever the shocks.
GROWTH = """var c k z;
varexo e;
parameters alpha beta rho;
alpha = 0.3; beta = 0.95; rho = 0.8;
model;
1/c = beta*alpha*exp(z(+1))*k^(alpha - 1)/c(+1);
c + k = exp(z)*k(-1)^alpha;
z = rho*z(-1) + e;
end;
initval; k = 0.2; c = 0.4; end;
shocks; var e; stderr 0.02; end;
stoch_simul(order=1);
"""
CAPITAL = (0.3 * 0.95) ** (1 / 0.7)


def edited(text, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    return text


def read(folder, text, **options):
    (path := folder / "model.mod").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_dynare(path, **options)


def checked(folder, text, **options):
    return summary(read(folder, text, **options).reading)
