import math

import pytest
import torch
import transformers

from examples import token_uncertainty


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not mixed")  # it is a short run
def test_a_tiny_model_learns_to_count_and_says_how_sure_it_is(monkeypatch):
    monkeypatch.setattr(token_uncertainty, "LR", 0.03)
    sizes = {"vocab_size": 6, "n_embd": 16, "n_layer": 1, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    config = transformers.GPT2Config(
        **sizes, resid_pdrop=0, embd_pdrop=0, attn_pdrop=0, initializer_range=0.5
    )
    model = token_uncertainty.with_lora(transformers.GPT2LMHeadModel(config))
    rows = (torch.arange(8) + torch.zeros(40, 1, dtype=torch.long)) % 6
    trace = token_uncertainty.sample(model, rows, steps=200, seed=0)

    # The model's own loss shifts the labels too. It is each draw's mean over a row's 7 tokens.
    losses = trace.map(lambda member: member(input_ids=rows[:1], labels=rows[:1]).loss)
    expected = -((-7 * losses).logsumexp(0) - math.log(len(trace))) / 7
    assert token_uncertainty.held_out_nll(trace, rows[:1]) == pytest.approx(float(expected), abs=1e-5)
    assert expected < math.log(6) / 2  # a guess would give twice that

    tokens = list(token_uncertainty.generate(trace, rows[0, :2], 3))
    text = rows[:1, :2]
    for token in tokens:
        mean = trace.map(lambda member, text=text: member(input_ids=text).logits[0, -1].softmax(-1)).mean(0)
        assert token.id == mean.argmax()
        text = torch.cat([text, torch.tensor([[token.id]])], 1)
    each = trace.map(lambda member: member(input_ids=rows[:1, :2]).logits[0, -1].double().softmax(-1))
    divergences = torch.xlogy(each, each / each.mean(0)).sum(-1)
    assert tokens[0].information == pytest.approx(float(divergences.mean()), abs=1e-5)
    assert all(0 < token.information < token.entropy and token.spread > 0 for token in tokens)
