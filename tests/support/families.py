"""Common model families, built small from their configs."""

import transformers as hf

SMALL = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}
TEXT = SMALL | {"vocab_size": 32, "tie_word_embeddings": False, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
IMAGE = SMALL | {"image_size": 16, "patch_size": 8}
EXPERTS = TEXT | {"num_local_experts": 4, "num_experts_per_tok": 2, "num_key_value_heads": 2}
SEQ2SEQ = {"d_model": 16, "encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 32, "decoder_ffn_dim": 32}
SEQ2SEQ |= {"encoder_attention_heads": 2, "decoder_attention_heads": 2, "vocab_size": 32, "pad_token_id": 0}


def gpt2(**options):
    config = hf.GPT2Config(n_layer=1, n_embd=16, n_head=2, vocab_size=32, bos_token_id=1, eos_token_id=2, **options)
    return hf.GPT2LMHeadModel(config)


def lora():
    import peft

    config = peft.LoraConfig(task_type="SEQ_CLS", r=2, target_modules=["embed_tokens", "q_proj", "up_proj"])
    return peft.get_peft_model(hf.LlamaForSequenceClassification(hf.LlamaConfig(**TEXT)), config)


def ia3():
    import peft

    config = peft.IA3Config(target_modules=["v_proj", "down_proj"], feedforward_modules=["down_proj"])
    return peft.get_peft_model(hf.LlamaForCausalLM(hf.LlamaConfig(**TEXT)), config)


FAMILIES = {
    "gpt2": gpt2,
    "llama": lambda: hf.LlamaForSequenceClassification(hf.LlamaConfig(**TEXT)),
    "neox": lambda: hf.GPTNeoXForCausalLM(hf.GPTNeoXConfig(**TEXT)),
    "cohere": lambda: hf.CohereForCausalLM(hf.CohereConfig(**TEXT, use_qk_norm=True)),
    "mixtral": lambda: hf.MixtralForCausalLM(hf.MixtralConfig(**EXPERTS)),
    "gpt-oss": lambda: hf.GptOssForCausalLM(hf.GptOssConfig(**EXPERTS, head_dim=8)),
    "mamba": lambda: hf.MambaForCausalLM(hf.MambaConfig(**TEXT)),
    "bert": lambda: hf.BertForPreTraining(hf.BertConfig(**TEXT)),
    "roberta": lambda: hf.RobertaForMaskedLM(hf.RobertaConfig(**TEXT)),
    "t5": lambda: hf.T5ForConditionalGeneration(hf.T5Config(d_model=16, d_kv=8, d_ff=32, num_layers=1, vocab_size=32)),
    "whisper": lambda: hf.WhisperForConditionalGeneration(hf.WhisperConfig(**SEQ2SEQ, num_mel_bins=8)),
    "vit": lambda: hf.ViTForImageClassification(hf.ViTConfig(**IMAGE)),
    "dinov2": lambda: hf.Dinov2WithRegistersModel(hf.Dinov2WithRegistersConfig(**IMAGE)),
    "swin": lambda: hf.SwinForImageClassification(hf.SwinConfig(embed_dim=8, depths=[1], num_heads=[2])),
    "convnext": lambda: hf.ConvNextV2ForImageClassification(
        hf.ConvNextV2Config(num_stages=1, hidden_sizes=[8], depths=[1])
    ),
    "resnet": lambda: hf.ResNetForImageClassification(hf.ResNetConfig(embedding_size=8, hidden_sizes=[8], depths=[1])),
    "clip": lambda: hf.CLIPModel(hf.CLIPConfig(text_config=TEXT, vision_config=IMAGE, projection_dim=8)),
    "lora": lora,
    "ia3": ia3,
}
