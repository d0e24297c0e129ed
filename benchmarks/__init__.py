"""Speed measurements. Each compares the service with a baseline within one run, on one thread."""

from service.runtime.processes import use_one_thread

use_one_thread()
