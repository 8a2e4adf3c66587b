"""The schemes, backstops and Lévy-area generators that come with amil_torch.

They load through entry points and use only the public interface, as yours would.
"""
