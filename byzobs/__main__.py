from byzobs.cli import main

main(prog_name="byzobs")
