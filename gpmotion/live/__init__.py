"""The MRD streaming server and its replay client."""
