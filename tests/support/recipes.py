"""The model that the manual's recipes are tried on."""

import torch

from support.families import gpt2

IDS = torch.arange(8)[None].repeat(2, 1)


def new_model():
    torch.manual_seed(0)
    return gpt2(tie_word_embeddings=False, resid_pdrop=0, embd_pdrop=0, attn_pdrop=0)


def loss(model):
    return model(IDS, labels=IDS).loss.item()
