"""CompressAI, torchvision and Pillow. Import the module that you need."""
