import json
import sys

from .claims import verify
from .common import Malformed, Unproved

if __name__ == "__main__":
    try:
        print("Verified:", json.dumps(verify(sys.argv[1]), default=float))
    except (Unproved, Malformed, OSError) as problem:
        sys.exit(f"NOT verified: {problem}")
