/* The expectation's derivative in today's unknowns, at the centre of the rule. It follows expectation.cu. */
#define NUDGE 1e-7 /* of the box's width, for the interpolant's slopes */

/* The non-zeros of all the routines' Jacobians are numbered together, and have a row and a column in `patterns`. */
#define EACH_NON_ZERO(jacobian)                                                                                        \
    for (int k = jacobian##_START, row, column;                                                                        \
         k < jacobian##_END && (row = batch.patterns[2 * k], column = batch.patterns[2 * k + 1], true); k++)

/* A task is a chunk of outputs in one of the MOVING coordinates, which are those that today's unknowns move. */
KERNEL differentiate_policy(const Batch batch, const Terms terms) {
    const Thread self(batch);
    if (self.idle()) return;
    const int place = self.task / CHUNKS, axis = batch.moving[place];
    const Vector u0 = self.own(batch.coordinates, batch.nodes * STATES);
    const Moved nudged = {u0, axis, u0[axis] + NUDGE};
    add_up(batch, terms, nudged, self.task % CHUNKS * SUMS, 1 / NUDGE, self.own(batch.grid_slopes, place * OUTPUTS));
}

/* One task. */
KERNEL differentiate_routines(const Batch batch) {
    const Thread self(batch);
    if (self.idle()) return;
    transition_slopes(self.inputs(batch.nodes), batch.constants, self.own(batch.non_zeros, TRANSITION_SLOPES_0_START));
    integrand_slopes(self.inputs(batch.nodes), batch.constants, self.own(batch.non_zeros, INTEGRAND_SLOPES_0_START));
}

/* The chain rule. A task is an unknown. */
KERNEL chain(const Batch batch) {
    const Thread self(batch);
    if (self.idle()) return;
    const Vector values = self.own(batch.non_zeros), slopes = self.own(batch.expected_slopes, self.task * EXPECTATIONS);
    const Vector position = self.own(batch.position_slopes, self.task * STATES);
    const Vector stored = self.own(batch.stored_slopes, self.task * OUTPUTS);
    const double probability = self.probability();
    for (int i = 0; i < STATES; i++) position[i] = 0.0;
    for (int i = 0; i < OUTPUTS; i++) stored[i] = 0.0;
    EACH_NON_ZERO(TRANSITION_SLOPES_0) {
        if (column != self.task) continue;
        position[row] = values[k];
        for (int place = 0; place < MOVING; place++) {
            const int axis = batch.moving[place];
            const double moved = ROTATED || axis == row ? turn_at(batch, axis, row) * values[k] : 0.0;
            const Vector along = self.own(batch.grid_slopes, place * OUTPUTS);
            for (int i = 0; moved != 0.0 && i < OUTPUTS; i++) stored[i] += moved * along[i];
        }
    }
    EACH_NON_ZERO(INTEGRAND_SLOPES_0) slopes[row] += probability * sg_absorbing(values[k], position[column]);
    EACH_NON_ZERO(INTEGRAND_SLOPES_1) slopes[row] += probability * sg_absorbing(values[k], stored[column]);
    EACH_NON_ZERO(INTEGRAND_SLOPES_2) slopes[row] += column == self.task ? probability * values[k] : 0.0;
}
