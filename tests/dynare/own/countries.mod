// Macros, predetermined variables, parameters from MATLAB code, and a covariance.
@#define countries = ["home", "abroad"]
var lambda;
@#for j in countries
  var k_@{j} z_@{j} c_@{j};
  varexo e_@{j};
  predetermined_variables k_@{j};
  parameters gamma_@{j};
@#endfor
parameters alpha beta delta cost level;
alpha = 0.36; beta = 1.04^(-1 / 4); delta = 0.02; cost = 0.5;
aversions = [1.5, 4];
low = min(aversions);
high = max(aversions);
gamma_home = low; gamma_abroad = high;
level = (1 / beta - 1 + delta) / alpha;

model;
@#for j in countries
  c_@{j}^(-gamma_@{j}) = lambda * (level - delta)^(-gamma_@{j});
  lambda * (1 + cost * (k_@{j}(+1) / k_@{j} - 1)) = beta * lambda(+1) * (1 - delta
      + alpha * level * exp(z_@{j}(+1)) * k_@{j}(+1)^(alpha - 1) + cost / 2 * ((k_@{j}(+2) / k_@{j}(+1))^2 - 1));
  z_@{j} = 0.95 * z_@{j}(-1) + e_@{j};
@#endfor
  0 =
@#for j in countries
  + level * exp(z_@{j}) * k_@{j}^alpha + (1 - delta) * k_@{j} - k_@{j}(+1) - c_@{j}
  - cost / 2 * k_@{j} * (k_@{j}(+1) / k_@{j} - 1)^2
@#endfor
  ;
end;

initval;
  lambda = 1;
@#for j in countries
  k_@{j} = 1; c_@{j} = level - delta;
@#endfor
end;
shocks; var e_home = 1e-4; var e_abroad = 4e-4; var e_home, e_abroad = 5e-5; end;
stoch_simul(order = 1, irf = 0, noprint);
