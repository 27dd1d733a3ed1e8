"""Internal: the full solve on a Dask cluster.

`connection` reaches the workers. `loading` has them read the files, send each row to its shard
(`routing`) and build the `shards`. `rounds` iterates on the rank that crosses between shards, and `output`
writes the result. Every task is a pure function of files and other tasks, so Dask can rebuild whatever a
lost worker held.
"""
