"""The autoencoder of generate.py on several processes.

torchrun --nproc-per-node 2 examples/training/generate_distributed.py
"""

from generate import STEPS, show, train
from microstructures import parser
from torch import distributed
from torch.nn.parallel import DistributedDataParallel

arguments = parser(__doc__, STEPS)
arguments.add_argument("--store", default="env://", help="where the processes meet, as a URL")
options = arguments.parse_args()
distributed.init_process_group("gloo", options.store)
rank, ranks = distributed.get_rank(), distributed.get_world_size()
model, data = train(options.steps, options.size, DistributedDataParallel, rank, ranks)
if rank == 0:
    show(model, data, options.out / "generate_distributed.png")
distributed.destroy_process_group()
