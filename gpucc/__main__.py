from gpucc.cli import main

main()
