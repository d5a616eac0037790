/* Task t is a node that should differ from the centre of the rule along the grid's axis axes[t] alone. It gets two
 * `shifts`: how far along that axis it lies; and 0, or NaN if it is off the axis. Row a of `turn` takes positions to the
 * coordinate a, and row a of `directions` is the move in positions that raises that alone by 1. */
struct Batch {
    int64_t rows, tasks, states;
    const int32_t *axes;
    View turn, directions, tolerances, positions, centres, shifts;
};

KERNEL find_shifts(const Batch job) {
    const Thread self(job.rows, job.tasks);
    if (self.absent) return;
    const Vector y = job.positions.at(self.row, self.task), centre = job.centres.at(self.row);
    const Vector turn = job.turn.at(job.axes[self.task]), direction = job.directions.at(job.axes[self.task]);
    double along = 0.0;
    bool near = true;
    for (int k = 0; k < job.states; k++)
        if (turn[k] != 0.0) along += turn[k] * (y[k] - centre[k]);
    for (int k = 0; k < job.states; k++) near &= fabs(y[k] - centre[k] - along * direction[k]) <= job.tolerances.at(0)[k];
    const Vector shifts = job.shifts.at(self.row, self.task);
    shifts[0] = along, shifts[1] = near ? 0.0 : NAN;
}
