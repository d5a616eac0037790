"""Dynare's own words, by what they mean to us."""


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


DECLARATIONS = words("""
    var varexo varexo_det parameters predetermined_variables trend_var log_trend_var model_local_variable change_type
    var_remove model_remove model_options
""")

OPTIMAL_POLICY = words("ramsey_model ramsey_policy discretionary_policy")
PERFECT_FORESIGHT = words("""
    simul perfect_foresight_setup perfect_foresight_solver perfect_foresight_with_expectation_errors_setup
    perfect_foresight_with_expectation_errors_solver
""")
# The model is read as it stands at the first of these.
SIMULATIONS = words("stoch_simul extended_path occbin_solver")
# These change parameters or the steady state in Dynare, by work that we do not repeat.
ESTIMATIONS = words("""
    estimation method_of_moments identification dynare_sensitivity sensitivity prior_function posterior_function
""")
UNSUPPORTED = words("""
    var_model trend_component_model var_expectation_model pac_model heterogeneity_dimension markov_switching
""")

BLOCKS = words("""
    model model_replace steady_state_model initval endval histval shocks mshocks heteroskedastic_shocks
    occbin_constraints estimated_params estimated_params_init estimated_params_bounds estimated_params_remove
    observation_trends deterministic_trends optim_weights osr_params_bounds homotopy_setup conditional_forecast_paths
    svar_identification moment_calibration irf_calibration ramsey_constraints generate_irfs matched_moments
    matched_irfs matched_irfs_weights shock_groups init2shocks epilogue filter_initial_state pac_target_info
    perfect_foresight_controlled_paths shock_paths
""")

COMMANDS = (OPTIMAL_POLICY | PERFECT_FORESIGHT | SIMULATIONS | UNSUPPORTED | ESTIMATIONS) | words("""
    steady check resid osr osr_params planner_objective evaluate_planner_objective model_info model_diagnostics periods
    varobs varexobs unit_root_vars dsample rplot dynatype dynasave forecast conditional_forecast
    plot_conditional_forecast calib_smoother model_comparison
    shock_decomposition realtime_shock_decomposition plot_shock_decomposition initial_condition_decomposition
    squeeze_shock_decomposition smoother2histval histval_file initval_file save_params_and_steady_state
    load_params_and_steady_state write_latex_dynamic_model write_latex_static_model write_latex_original_model
    write_latex_steady_state_model write_latex_parameter_table write_latex_prior_table write_latex_definitions
    collect_latex_files print_bytecode_dynamic_model print_bytecode_static_model occbin_setup occbin_graph
    occbin_write_regimes bvar_density bvar_forecast sbvar set_time compilation_setup
    external_function
""")
