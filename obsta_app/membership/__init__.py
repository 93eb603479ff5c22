"""Group membership by port: the IGMP and MLD querier and proxy, and static members."""
