"""The CUTEst problems of Rahpeymaii and Rostami's Table 1, and the experiments on them."""
