"""The nn.Modules: state and input checks. Import them from `torchdmd`."""
