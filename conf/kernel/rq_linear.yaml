name: rq_linear
