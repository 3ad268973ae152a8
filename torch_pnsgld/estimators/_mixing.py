def check(trace, inputs, losses, plan):
    import torch
    x = inputs[:: 1 + len(inputs)//256]
    trace.check(x)
    o = trace.predictions(x)[...,0].unflatten(0,(plan.chains,-1))
    h = torch.cat(o.chunk(2,1))
    W = h.var(1).mean(); B = h.mean(1).var(0).mean()
    n=len(losses); q=losses[n//2:].mean(1).chunk(4)
    global LAST
    LAST = f"{__import__('sys').modules['torch_pnsgld.estimators._run'].INFO} rhat {float((1+B/W).sqrt()):.2f} loss {[round(float(c.mean()),3) for c in losses.mean(1).chunk(4)]}"
