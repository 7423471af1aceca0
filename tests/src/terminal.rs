//! A shell in a tmux server of its own.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

/// A terminal that lasts until this is dropped.
pub struct Terminal(TempDir);

impl Terminal {
    /// One of this size.
    pub fn start(columns: u32, lines: u32) -> Result<Self> {
        let terminal = Self(crate::scratch_dir()?);
        terminal.tmux(&[
            "-f",
            "/dev/null",
            "-u",
            "new-session",
            "-d",
            "-x",
            &columns.to_string(),
            "-y",
            &lines.to_string(),
            "env -u NO_COLOR PS1=$ bash --norc",
        ])?;
        Ok(terminal)
    }

    fn tmux(&self, arguments: &[&str]) -> Result<String> {
        let output = Command::new("tmux")
            .arg("-S")
            .arg(self.0.path().join("tmux"))
            .args(arguments)
            .env("LANG", "C.UTF-8")
            .output()
            .context("cannot run tmux")?;
        ensure!(output.status.success(), "tmux: {}", String::from_utf8_lossy(&output.stderr));
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Types text, or presses keys by tmux's names for them.
    pub fn keys(&self, keys: &[&str]) -> Result<()> {
        self.tmux(&[&["send-keys"], keys].concat()).map(drop)
    }

    /// What it shows, with escape sequences for the colours if `coloured`.
    pub fn screen(&self, coloured: bool) -> Result<String> {
        self.tmux(&["capture-pane", if coloured { "-pe" } else { "-p" }])
    }

    /// Changes its size.
    pub fn resize(&self, columns: u32, lines: u32) -> Result<()> {
        self.tmux(&["resize-window", "-x", &columns.to_string(), "-y", &lines.to_string()])
            .map(drop)
    }

    /// Whether it is on its main screen with the cursor showing.
    pub fn is_restored(&self) -> Result<bool> {
        Ok(self.tmux(&["display", "-p", "#{alternate_on}#{cursor_flag}"])?.trim() == "01")
    }

    /// The program that the shell is running.
    pub fn foreground_pid(&self) -> Result<u32> {
        let shell = self.tmux(&["display", "-p", "#{pane_pid}"])?;
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", shell.trim()))?;
        Ok(stat.split(' ').nth(7).context("no foreground group")?.parse()?)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = self.tmux(&["kill-server"]);
    }
}
