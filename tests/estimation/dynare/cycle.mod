// Business cycles with shocks of a few basis points, so that the first-order likelihood is the true one.
var c k n y z g dy log_c log_n;
varexo e_z e_g;
parameters alpha beta delta psi rho_z rho_g g_bar;

alpha = 0.33; beta = 0.98; delta = 0.05; psi = 1.5; rho_z = 0.9; rho_g = 0.7; g_bar = 0.2;

model;
1/c = beta/c(+1)*(alpha*y(+1)/k + 1 - delta);
n^psi = (1 - alpha)*y/n/c;
y = exp(z)*k(-1)^alpha*n^(1 - alpha);
c + k = (1 - g_bar*exp(g))*y + (1 - delta)*k(-1);
z = rho_z*z(-1) + e_z/10000;
g = rho_g*g(-1) + e_g/10000;
dy = 10000*log(y/y(-1));
log_c = 10000*log(c);
log_n = 10000*log(n);
end;

steady_state_model;
k_y = alpha/(1/beta - 1 + delta);
c_y = 1 - g_bar - delta*k_y;
n = ((1 - alpha)/c_y)^(1/(1 + psi));
y = k_y^(alpha/(1 - alpha))*n;
k = k_y*y;
c = c_y*y;
z = 0; g = 0; dy = 0;
log_c = 10000*log(c);
log_n = 10000*log(n);
end;

shocks;
var e_z; stderr 1;
var e_g; stderr 5;
var log_n; stderr 0.1;
end;

varobs dy log_c log_n;

estimated_params;
rho_z, beta_pdf, 0.8, 0.1;
rho_g, 0.6, 0.1, 0.99, normal_pdf, 0.6, 0.2;
stderr e_z, inv_gamma_pdf, 1, inf;
stderr e_g, gamma_pdf, 5, 2;
corr e_z, e_g, uniform_pdf, , , -0.9, 0.9;
stderr log_c, inv_gamma2_pdf, 0.3, 0.2;
end;

estimation(datafile='quarters.csv', first_obs=3, mh_replic=0, mode_compute=4, nograph, plot_priors=0);
