"""`python -m amil_torch`, which is the command `amil`."""

from .cli import main

raise SystemExit(main())
