"""What a battery learns of itself over many cycles. This package may import `model` and all below it."""
