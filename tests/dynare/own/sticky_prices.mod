// Calvo prices, a steady state in formulas that sets a parameter, a long lead, and a price level with a unit root.
var c n w pi reset x1 x2 spread R long a p;
varexo e_a e_m;
parameters beta theta epsilon target chi;
beta = 0.99; theta = 0.75; epsilon = 6; target = 1;

model;
  1 / c = beta * R / (c(+1) * pi(+1));
  w = chi * n * c;
  c * spread = exp(a) * n;
  x1 = w / exp(a) + beta * theta * pi(+1)^epsilon * x1(+1);
  x2 = 1 + beta * theta * pi(+1)^(epsilon - 1) * x2(+1);
  reset = epsilon / (epsilon - 1) * x1 / x2;
  1 = theta * pi^(epsilon - 1) + (1 - theta) * reset^(1 - epsilon);
  spread = (1 - theta) * reset^(-epsilon) + theta * pi^epsilon * spread(-1);
  [name = 'Taylor rule']
  R = R(-1)^0.7 * (target / beta * (pi / target)^1.5)^0.3 * exp(e_m);
  long = (R + R(+1) + R(+2) + R(+3)) / 4;
  a = 0.9 * a(-1) + e_a;
  p = p(-1) + log(pi);
end;

steady_state_model;
  a = 0; p = 0; pi = target; R = pi / beta; long = R; reset = 1; spread = 1;
  n = 1 / 3; c = n; w = (epsilon - 1) / epsilon; chi = w / (n * c);
  x2 = 1 / (1 - beta * theta); x1 = w * x2;
end;

shocks; var e_a; stderr 0.007; var e_m; stderr 0.002; end;
stoch_simul(order = 1, irf = 0, noprint);
