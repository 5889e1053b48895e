from nwplmm_fenicsx.cli import main

main()
