//! Records and steps shared by the probes, the agent and the clients.
#![no_std]
