"""The tolerances and the rules of the line search, which Newton's method obeys on the general and the fused path."""

from hfdsl.compile.graph.graph import LOG_ZERO

# The largest error at which Newton's method stops. It is well under the verification's, which rounds differently.
NEWTON_TOLERANCE = 1e-10
# Rounding can keep a badly scaled equation from reaching the tolerance. This suffices once the errors stop falling.
ACCEPTABLE_TOLERANCE = 1e-9
# This is enough to compare profits at, and saves the last step or two in each round of entry.
COARSE_TOLERANCE = 1e-5
# Near a root a few steps suffice. This leaves room for a slow approach, such as one unit a step down an exponential.
MAX_ITERATIONS = 60
# An error this large comes from a term that is LOG_ZERO, perhaps under a small power. No log of a double is so large.
LOG_ZERO_ERROR = -LOG_ZERO / 50

# Backtracking starts from a step of at most this in any log. Since exp(710) overflows, longer ones are wasted trials.
MAX_LOG_STEP = 200.0
# After this many halvings a step is too short to be progress, and another strategy is the better use of time.
MAX_HALVINGS = 15
# The customary constant of Armijo's condition, which accepts almost any decrease.
SUFFICIENT_DECREASE = 1e-4
# A step that is cut to less than this share of Newton's shows that the linear model is poor.
SHORT_STEP_LENGTH = 0.2
# One or two short steps are common on the way to a root. This many in a row suggest a bad start.
MAX_SHORT_STEPS = 3
# The merit may rise for a few steps. So it has stalled only if, after twelve steps, the last eight gain under a tenth.
MIN_STEPS_TO_STALL, MAX_STALLED_STEPS, STALL_RATIO = 12, 8, 0.9
