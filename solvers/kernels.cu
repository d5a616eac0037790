/* The solvers' kernels for a GPU. None knows a model or a size, so they are compiled once for all. */
#include "gpu/arrays.cu"
#include "gpu/terms.cu"
#include "tracing/gpu/interpreter.cu"
#include "expectation/gpu/expectation.cu"
#include "expectation/gpu/paths.cu"
#include "equilibrium/gpu/newton.cu"
