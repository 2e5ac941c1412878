"""The matrix methods' products: joined Newton-Schulz steps, and the switches of torch's precision."""

import pytest
import torch
from torch.overrides import TorchFunctionMode

from lit_adana.optim import create_optimizer
from lit_adana.optim.matrix import batch, products, soap
from lit_adana.optim.matrix.muon import orthogonalize

CUDA, CPU = torch.device("cuda"), torch.device("cpu")
SHAPES = [(12, 48), (48, 12), (24, 48), (20, 24), (1, 9), (2, 4)]


def on_singular_values(matrices):
    left, values, right = torch.linalg.svd(matrices.double(), full_matrices=False)
    values = values / values.norm(dim=1, keepdim=True)
    for _ in range(5):
        values = 3.4445 * values - 4.775 * values**3 + 2.0315 * values**5
    return left * values[:, None] @ right


def with_power_law(shape, exponents):
    left, values, right = torch.linalg.svd(torch.randn(len(exponents), *shape).double(), full_matrices=False)
    return left * torch.arange(1, values.size(1) + 1) ** -exponents[:, None, None].double() @ right


@pytest.mark.parametrize("shape", SHAPES)
def test_orthogonalising_applies_the_quintic_to_each_singular_value(shape):
    torch.manual_seed(0)
    matrices = with_power_law(shape, torch.linspace(0, 4, 9))
    torch.testing.assert_close(orthogonalize(matrices), on_singular_values(matrices), rtol=0, atol=1e-10)
    torch.testing.assert_close(
        orthogonalize(matrices.float()).double(), on_singular_values(matrices), rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_bfloat16_stays_bounded_on_matrices_of_low_rank_and_of_equal_entries(shape):
    torch.manual_seed(0)
    constant = torch.ones(50, *shape) * torch.rand(50, 1, 1).add(0.1)
    signs = torch.randn(200, shape[0], 1).sign() * torch.randn(200, 1, shape[1]).sign()
    matrices = torch.cat([with_power_law(shape, 6 * torch.rand(500)).float(), constant, signs])
    # The quintic's highest value is 1.20, and from 1.26 on it grows without bound.
    assert torch.linalg.matrix_norm(orthogonalize(matrices.bfloat16()).float(), 2).max() < 1.5


@pytest.mark.parametrize("size", [8, 64, 512])
def test_fast_products_on_a_cpu_keep_every_digit(size):
    torch.manual_seed(0)
    left, right = torch.randn(2, 3, size, size)
    with products.fast_products(CPU):
        product = left @ right
    assert (product - left.double() @ right.double()).abs().max() < 1e-5 * size**0.5


def switches():
    newer = [each.fp32_precision for each in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)]
    try:
        return newer, torch.get_float32_matmul_precision()
    except RuntimeError:
        return newer, None


@pytest.mark.skipif(not hasattr(torch.backends.mkldnn, "matmul"), reason="this torch has only the older switch")
@pytest.mark.parametrize("users", ["highest", "high", "medium", "tf32", "ieee"])
@pytest.mark.parametrize("device", [CUDA, CPU])
def test_the_users_own_precision_is_left_as_it_was(users, device):
    with products.exact_products(CUDA):  # which also undoes this test's own settings
        if users in ("tf32", "ieee"):
            torch.backends.cuda.matmul.fp32_precision = users
        else:
            torch.set_float32_matmul_precision(users)
        before = switches()
        with pytest.raises(ZeroDivisionError), products.fast_products(device):
            assert device == CPU or torch.backends.cuda.matmul.allow_tf32
            raise ZeroDivisionError
        assert switches() == before


def test_on_cuda_only_the_orthogonalisation_of_soap_muon_uses_tensor_cores(monkeypatch):
    monkeypatch.setattr(batch, "fast_products", lambda _: products.fast_products(CUDA))
    monkeypatch.setattr(soap, "exact_products", lambda _: products.exact_products(CUDA))
    allowed = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, function, _, args=(), kwargs=None):
            if function in (torch.Tensor.matmul, torch.baddbmm) and args[0].dtype == torch.float32:
                allowed.append(torch.backends.cuda.matmul.allow_tf32)
            return function(*args, **kwargs or {})

    param = torch.nn.Parameter(torch.randn(4, 6))
    optimizer = create_optimizer(
        "soap-muon", [{"params": [param], "role": "mlp"}], lr=0.01, total_steps=1000, fused=False
    )
    with Watch():
        for _ in range(11):
            param.grad = torch.randn(4, 6)
            optimizer.step()
    assert allowed.count(True) == 11 * 15 and allowed.count(False) > 10 * 6
