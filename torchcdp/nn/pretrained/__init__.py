"""Pretrained text and image models from transformers, which is imported only when one is built."""
