// Habits, adjustment costs, a long lag, correlated shocks, and a steady state that must be searched for.
var c h k i q y z g lambda yearly;
varexo e_z e_g;
parameters alpha beta delta habit cost;
alpha = 0.33; beta = 0.985; delta = 0.025; habit = 0.6; cost = 2.5;

model;
  # ratio = i / i(-1);
  lambda = 1 / (c - habit * c(-1)) - beta * habit / (c(+1) - habit * c);
  3 * h^2 = lambda * (1 - alpha) * y / h;
  q = beta * lambda(+1) / lambda * (alpha * y(+1) / k + (1 - delta) * q(+1));
  1 = q * (1 - cost / 2 * (ratio - 1)^2 - cost * (ratio - 1) * ratio)
      + beta * q(+1) * lambda(+1) / lambda * cost * (i(+1) / i - 1) * (i(+1) / i)^2;
  k = (1 - delta) * k(-1) + (1 - cost / 2 * (ratio - 1)^2) * i;
  y = exp(z) * k(-1)^alpha * h^(1 - alpha);
  y = c + i + 0.2 * STEADY_STATE(y) * exp(g);
  z = 1.2 * z(-1) - 0.3 * z(-2) + e_z;
  g = 0.8 * g(-1) + e_g;
  yearly = 100 * log(y / y(-4));
end;

initval; c = 1.2; h = 0.7; k = 16; i = 0.4; q = 1; y = 2; lambda = 0.8; end;
steady(tolf = 1e-12);
shocks; var e_z; stderr 0.005; var e_g = 0.02^2; corr e_z, e_g = 0.3; end;
stoch_simul(order = 1, irf = 0, noprint);
