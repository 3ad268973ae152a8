def check(trace, inputs, losses, plan):
    import torch

    x = inputs[:: 1 + len(inputs) // 256]
    v = trace.check(x)
    a, b = (h.mean(0) for h in losses.chunk(2))
    d = a - b
    o = trace.predictions(x)[..., 0].unflatten(0, (plan.chains, -1))
    h = torch.cat(o[:, : o.shape[1] // 2 * 2].chunk(2, 1))
    W = h.var(1).mean()
    B = h.mean(1).var(0).mean()
    n = len(losses)
    q = losses[n // 2 :].mean(1).chunk(4)
    global LAST
    LAST = f"{__import__('sys').modules['torch_pnsgld.estimators._run'].INFO} ess {v.effective_draws:.1f} gr {v.growth:.2f} drift {d.mean():.3f}+-{d.std() / 2:.3f} rhat {float((1 + B / W).sqrt()):.2f} loss {[round(float(c.mean()), 3) for c in losses.mean(1).chunk(4)]}"
