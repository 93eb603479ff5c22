"""Encoders and decoders for Ethernet, IP, IGMP, MLD, PIM and LLDP."""
