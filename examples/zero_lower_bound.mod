// A New Keynesian economy with price adjustment costs, in which the interest rate cannot fall below zero.
//     sparsegrid solve zero_lower_bound.mod --out zlb.npz
//     sparsegrid plot zlb.npz --kind impulse --size 3

var y          (long_name='output')
    c          (long_name='consumption')
    pi         (long_name='gross inflation')
    R          (long_name='gross interest rate')
    R_rule     (long_name='the rate that the Taylor rule asks for')
    w          (long_name='real wage')
    d          (long_name='log of the wish to save')
    a          (long_name='log productivity')
    output_gap inflation interest_rate;
varexo e_d e_a;
parameters beta eta theta phi pi_bar phi_pi phi_y rho_d rho_a;

beta = 0.995;    // discount factor
eta = 1;         // inverse Frisch elasticity
theta = 6;       // elasticity of substitution
phi = 100;       // cost of changing prices
pi_bar = 1.005;  // 2% a year
phi_pi = 2;
phi_y = 0.25;
rho_d = 0.8;
rho_a = 0.9;

model;
# gap = pi/pi_bar;
# discount = beta*exp(d)*c/c(+1);

[name='Euler equation']
1 = discount*R/pi(+1);
[name='Phillips curve']
phi*(gap - 1)*gap = 1 - theta + theta*w/exp(a) + phi*discount*(gap(+1) - 1)*gap(+1)*y(+1)/y;
w = c*(y/exp(a))^eta;
c = y*(1 - phi/2*(gap - 1)^2);

R_rule = pi_bar/beta*gap^phi_pi*(y/STEADY_STATE(y))^phi_y;
R = max(1, R_rule);

d = rho_d*d(-1) + e_d;
a = rho_a*a(-1) + e_a;

output_gap = 100*log(y/STEADY_STATE(y));
inflation = 400*log(pi);
interest_rate = 400*log(R);
end;

steady_state_model;
w = (theta - 1)/theta;
y = w^(1/(1 + eta));
c = y;
pi = pi_bar;
R_rule = pi_bar/beta;
R = R_rule;
inflation = 400*log(pi);
interest_rate = 400*log(R);
end;

shocks;
var e_d; stderr 0.0022;
var e_a; stderr 0.002;
end;

stoch_simul(order=1, irf=20) output_gap inflation interest_rate;
