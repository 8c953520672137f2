"""The models of generate.py, with their gradients averaged over several processes.

torchrun --nproc-per-node 2 examples/training/generate_distributed.py
"""

from generate import arguments, run
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

parser = arguments(__doc__)
parser.add_argument("--store", default="env://", help="where the processes meet, as a URL")
options = parser.parse_args()
distributed.init_process_group("gloo", options.store)
run(options, "generate_distributed", DistributedDataParallel, distributed.get_rank())
distributed.destroy_process_group()
