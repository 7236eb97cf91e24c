//! An industrial gateway: Omron, Mitsubishi and Siemens PLCs and Modbus devices to OPC UA, MQTT and history.
//!
//! The library is the program. Its interfaces are the commands, the config, and what it serves; see the README.

#![deny(unsafe_code)]

mod alarm;
mod auth;
mod catalogue;
mod cli;
mod config;
mod driver;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod gateway;
mod heap;
mod history;
#[cfg(test)]
mod layer_tests;
mod log;
mod mqtt;
mod new_files;
mod opcua;
mod plant;
mod poll;
mod probe;
mod relay;
mod reload;
mod service;
mod sim;
mod state;
mod supervisor;
mod tag;
mod tag_file;
#[cfg(test)]
mod testing;
mod text_file;
mod time;
mod tls;
mod transport;
mod web;
mod words;

pub use cli::main;
