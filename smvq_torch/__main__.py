from smvq_torch.cli import main

main()
