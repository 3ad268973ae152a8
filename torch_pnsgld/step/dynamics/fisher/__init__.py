"""`FisherPNSGLD`'s dynamics: a noiseless fit, then Langevin sampling, in one preconditioner's coordinates.

Notation
--------
    x       a tensor, seen as a matrix of its first axis by the rest; each chain has its own
    N, T    `num_data` and `temperature`
    s       the sd of the tensor's normal prior, whose mean is x0
    F       the change to the metric's coordinates, with F' F = I
    g       F times the gradient of the mean loss and the prior
    m, v    running means of g and of g^2, as in Adam; m gives g the weight a = 1 - momentum = 0.1
    P       the preconditioner, which is diagonal in those coordinates

Inside the constraint, the target is exp(-(N loss + |x - x0|^2 / (2 s^2)) / T). A batch's gradient has a
covariance proportional to the Fisher information, so v estimates the diagonal of that. Hence the name.

One step (`Bundle._advance`)
----------------------------
1. G = w grad + (x - x0) / (N s^2), where w < 1 only clips an outlying batch (`_prior.add_gradients`).
2. g = F G. On the way, G enters the running means from which F is found (`Workspace.forward`).
3. v <- (1 - b) v + b g^2, at a rate b from `_schedule.rates_at`. P and m then follow the phase's formula.
4. x <- x - F' P m (`Workspace.backward`).
5. While sampling, any skew (a skew-symmetric J) rotates the momentum. Then the wall acts.

A constraint (`step/walls/`)
----------------------------
    wall            in the fit (`confine`)                          while sampling (`Bundle._leave`)
    smooth map      G is the gradient mapping, and x is projected   steps 2 to 4 move z, where x = map(z)
    reflection      x goes back to the set, in the metric           x and the momentum are mirrored
    penalty         likewise                                        x is pulled towards the set

`wall=None` takes the map if the set has one, and else reflection. The map also acts before step 2
(`Bundle._enter_map`): it finds z, and takes G to z with the gradient of -(T / N) log det dx/dz added. The
fit's gradient mapping is (x - project(x - e G)) / e, for a typical step size e.

The coordinates (`_sides.py`)
-----------------------------
F acts on the rows and on the columns apart, G -> F_rows G F_columns', so it is a Kronecker product. A *side*
of up to `max_side` entries uses all eigenvectors of its *factor*, the running mean of G G' or G' G (SOAP:
Vyas et al., 2024). A longer side uses a *frame*: its `rank` leading eigenvectors U, and the rest along the
axes, [I - U U'; U']. A *refresh* finds the eigenvectors anew: at a few early steps, every 20 steps in
the fit or the first 100, and every 100 after.

The fit (`_fit.py`): the first `fit_fraction` of `total_steps`
--------------------------------------------------------------
    P = gain lr_t / sqrt(v);        m <- (1 - a) m + a g

This is Adam in those coordinates. lr_t warms up, holds and decays. The gain grafts on the step length that
Adam would have along the axes (`_grafting.py`). With `prior_sd=None` the fit has no prior. Its end then sets
a *local prior*: x0 is the fit, and s is how far the fit has moved the tensor (`_prior.py`).

Sampling (`_sampling.py`, which derives the constants)
------------------------------------------------------
    P = c / (v + damping),          c = 0.4 T / N,      damping = (c / (0.12 s))^2
    m <- (1 - a) m + a (g + sqrt(2 T / (N P) - v / 2) xi),          xi ~ N(0, I)

This is underdamped Langevin dynamics. For any fixed P it has the target as its law, up to the error of a
finite step, if the noise in the bracket has the variance 2 T / (N P). The minibatch supplies up to v of that,
and c keeps v under a fifth of it. So `lr` plays no part. P adapts ever more slowly, so that it is soon as
good as fixed. Steps are shorter than this in a set that is narrower than s, beside a reflecting wall, and
while the phase ramps up.

The files
---------
The method is in those named above and in `_coefficients.py`, which lists the scalars that the formulas read.
`_dynamics.py` has the options, `_given_prior.py` reads `prior_sd`, `_state.py` lists what is stored, and
`_padding.py` holds an embedding's padding at 0. In code, `c` is always a step's `Coefficients`: the c above
appears there as its root, the sampling phase's `step_size`.

The rest changes no formula. It makes a step few large operations, however many tensors there are. From the
outside in:

    _stepper.py     `FisherStepper` sorts the parameter groups into cohorts, and checks their inputs
    _cohort.py      a `Cohort` is the groups in one phase. It works out all of their scalars in one table
    _bundle.py      a `Bundle` is the stacks that move at once, as those in one set must. It has steps 1 to 5
    _stack.py       a `Stack` is like-shaped tensors as `[matrices, rows, columns]`, with their state
    _workspace.py   a `Workspace` is a stack's buffers, and the prepared calls that apply F and F'
    _vectors.py     `Vectors` shows a bundle to walls and skews, which act on flat vectors
    _planning.py    decides which tensors share a stack, and which stacks a bundle
    _fusion.py      runs the entrywise formulas compiled, or in tiles that fit a cache
    _own_graphs.py, _user_graphs.py     CUDA graphs of a step: the sampler's own, and those a user captures

A step changes all groups or none. So each `propose` does what can fail or allocate, and returns a function
that commits the step by writing in place.
"""

from ._dynamics import RANK as RANK
from ._dynamics import Fisher as Fisher
from ._stepper import FisherStepper as FisherStepper
